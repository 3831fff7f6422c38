"""The factor model's loss and its gradient in compiled loops, for fits on the CPU.

As tensor operations, one evaluation makes hundreds of calls on small arrays, and its time is nearly
all overhead. ``Coordinates``, ``CompleteRows`` and ``Posterior`` define the same function in torch.
They are used on a GPU, with frozen parameters, and for sums with too many states to enumerate. The
tests compare these loops with them.
"""
