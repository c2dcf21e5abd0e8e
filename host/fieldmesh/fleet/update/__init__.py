"""Updates a whole network over the air, through one node's cable."""
