"""The user's own moves."""

import copy
from collections.abc import Iterable, Sequence

from torchmmc.backends.metropolis import Outcome
from torchmmc.chains.proposals import EigenvalueMove, Move
from torchmmc.checks import unused_name
from torchmmc.moves.transition import Step, Transition

_OUR_NAMES = "hmc cluster hop jump flip joint mirror valley eigenvalue_hmc"


def named_apart(
    moves: Sequence[Move | EigenvalueMove], reported: Iterable[str]
) -> list[Move | EigenvalueMove]:
    """The moves, with a suffix on each name that is taken, so that their rates stay apart."""
    taken, result = {*_OUR_NAMES.split(), *reported}, []
    for move in moves:
        if (name := unused_name(str(move.name), taken)) != move.name:
            move = copy.copy(move)
            vars(move)["name"] = name
        taken.add(name)
        result.append(move)
    return result


class UserMoves(Transition):
    name = "user_moves"

    def rests(self, number: int) -> bool:
        return not any(isinstance(move, Move) for move in self.setup.user_moves)

    def apply(self, step: Step) -> list[Outcome]:
        moves = [move for move in self.setup.user_moves if isinstance(move, Move)]
        return [self.chains.move_matrices(move, step.generator) for move in moves]


class UserEigenvalueMoves(Transition):
    name = "user_eigenvalue_moves"
    occasional = gives_moves = True

    def rests(self, number: int) -> bool:
        return not any(isinstance(move, EigenvalueMove) for move in self.setup.user_moves)

    def moves(self, step: Step) -> list[EigenvalueMove]:
        return [move for move in self.setup.user_moves if isinstance(move, EigenvalueMove)]
