"""Images: a compact CNN, CIFAR-10, and users' own folders."""
