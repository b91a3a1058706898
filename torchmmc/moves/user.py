"""The user's own moves."""

from torchmmc.chains.proposals import EigenvalueMove, Move, Outcome
from torchmmc.moves.transition import Step, Transition


class UserMoves(Transition):
    name = "user_moves"

    def rests(self, number: int) -> bool:
        return not self.setup.user_moves

    def apply(self, step: Step) -> list[Outcome]:
        moves = [move for move in self.setup.user_moves if isinstance(move, Move)]
        return [self.chains.move_matrices(move, step.generator) for move in moves]


class UserEigenvalueMoves(Transition):
    name = "user_eigenvalue_moves"
    occasional = on_eigenvalues = True

    def moves(self, step: Step) -> list[EigenvalueMove]:
        return [move for move in self.setup.user_moves if isinstance(move, EigenvalueMove)]
