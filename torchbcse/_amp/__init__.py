"""The paper's updates: message passing, the support chain and the M-step."""
