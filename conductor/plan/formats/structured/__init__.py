"""What the formats share that keep their tasks as data, each with a status in place of a box."""
