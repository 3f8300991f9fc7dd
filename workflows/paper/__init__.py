"""The experiments of the paper, rerun through the public interface. See docs/paper.md."""
