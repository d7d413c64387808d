"""The private parts of an engine, for the few tests that plant a fault or look at a bound."""


def _engine(node):
    """Takes a simulated node, a real one or a driver."""
    return getattr(node, "engine", None) or node._engine


def table_of(node):
    return _engine(node)._table


def peer_of(node, name):
    return table_of(node).peers[name]


def inbox_of(node):
    return _engine(node)._inbox


def mesh_of(node):
    return _engine(node)._mesh


def cookies_of(node):
    return table_of(node).responder.cookies


def size_of(node, name):
    """The size of the first queue or table of this name."""
    return next(size for each, size, _ in _engine(node).inspect.bounds() if each == name)


def awaited_verdicts(node):
    """How many verdicts a real node's tasks are still noted as waiting for."""
    return len(node._dispatcher.senders._for_verdict)


def fields_of(record):
    """As `vars`, which an instance of a compiled class does not allow."""
    return {name: getattr(record, name) for name in dir(record) if not name.startswith("_")}
