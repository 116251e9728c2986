"""Any linear scheme: precoders from a method, and the capacity that bounds them all."""
