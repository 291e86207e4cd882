"""Every predicted figure, from the chosen method: what-ifs, sizing, the ladder, the curves and the sliders."""
