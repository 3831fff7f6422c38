# @package _global_
# An experiment cut down to a few minutes.
sized: ${sizes.small}
