"""The compiled code behind gpuirls. Private: nothing here is a stable interface."""
