"""What `gpuirls bench` runs. Private: only the command is a stable interface."""
