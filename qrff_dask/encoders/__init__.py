"""Encoders: settings in, a feature map out."""
