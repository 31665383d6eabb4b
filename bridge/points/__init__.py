"""Values by name. `store.PointStore` is the one way to read, write and watch them."""
