# Arguments of wandb.init. Add any other with a plus: +logger.notes=pilot
_target_: mixfa.cli.tracking.WandbTracker
project: mixfa
entity: null
name: null
group: null
tags: null
mode: null # online if logged in, and offline if not
