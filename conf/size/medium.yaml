# @package _global_
# Enough of an experiment to show its paper's claim, with fewer seeds and settings but no fewer
# iterations. An experiment that has no such size runs in full.
sized: ${oc.select:sizes.medium,${sizes.full}}
