"""Vector lanes, threads and work space for the compiled code."""
