"""One enforcement of the constraints on one estimate, through a method's hooks."""
