"""An ensemble of mixtures of factor analysers, over columns of every type."""
