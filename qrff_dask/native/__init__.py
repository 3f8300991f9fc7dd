"""The compiled loops and their vector types. A loop may call only helpers from this folder."""
