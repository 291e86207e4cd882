"""From a measurement to a model, and from the model to the bottleneck and what-ifs."""
