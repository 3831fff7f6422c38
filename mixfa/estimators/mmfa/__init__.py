"""The estimators of multimodal factor analysis, for tables and for ratings."""
