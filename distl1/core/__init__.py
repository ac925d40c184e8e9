"""What both models stand on: options, errors, geometry, panels, sampling and scaling."""
