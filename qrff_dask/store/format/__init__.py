"""What is on disk: the documents, groups, shards and receipts of stores and models."""
