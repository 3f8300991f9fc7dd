"""The qrff command: arguments in, one library call, text or JSON out."""
