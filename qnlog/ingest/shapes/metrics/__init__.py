"""Series of metrics: what each one measures, and the devices and requests that they add up to."""
