"""Updates over the air. A board loads these modules only while a host is updating its network."""
