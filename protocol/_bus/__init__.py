"""The message bus: one process that all participants dial, and that is trusted only to deliver."""
