"""What `Model.auto` chooses: public parts, from the design and from stationary pilot fits."""
