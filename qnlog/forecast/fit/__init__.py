"""What the methods are fitted from: the workload, the demands, the shape of the load and the logged jobs."""
