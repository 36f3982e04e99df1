"""The sun's position, its power, and its image in the antenna's beam."""
