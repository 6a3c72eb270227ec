"""Between layers and runs: describing layers as images, and showing runs as layers."""
