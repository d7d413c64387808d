"""A radio study of the trackside chain, run on the forwarding code of the product."""
