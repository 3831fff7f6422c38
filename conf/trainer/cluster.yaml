# Start the same command on every node, with MASTER_ADDR, MASTER_PORT and its own NODE_RANK set.
defaults:
  - default
  - _self_

accelerator: auto # GPUs, if the nodes have them
devices: auto # on each node
num_nodes: 2
enable_progress_bar: false
