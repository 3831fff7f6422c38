# @package _global_
# An experiment at the size of its paper.
sized: ${sizes.full}
