"""Streams over NATS JetStream. The subjects and headers are described in docs/nats.md."""
