# your own action; add its other arguments with +model.key=value
_target_: ???
N: ???
