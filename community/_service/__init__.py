"""A community that runs by itself: the host and each member as services. docs/service.md explains it.

The host publishes signed *notices*, and each member reports its *readings*. Both are rows of a history with a
rising serial, so either side asks for what came after its last one, and nothing else is ever resent. Whatever
takes a solver runs in a child process, which can be killed and run again at any point.
"""
