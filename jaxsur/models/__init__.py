"""Internal: the model classes, which `jaxsur` exports."""
