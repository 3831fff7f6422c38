"""The factor model's loss and its gradient in compiled loops, for fits on the CPU.

As tensor operations, one evaluation is hundreds of calls on small arrays, and nearly all overhead.
``Coordinates``, ``CompleteRows`` and ``Posterior`` define the same function. They serve a GPU,
frozen weights and the sums that are too long to list, and the tests hold these loops to them.
"""
