"""Reading a store inside tasks, with every byte checked."""
