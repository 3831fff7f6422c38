"""What all estimators share: base classes, fitting, validation and the model file."""
