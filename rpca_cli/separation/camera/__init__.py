"""Where each frame looks: shake, pans and cuts."""
