package spec

import "errors"

// ErrHoldsNoJunctions is in the error about a junction path that lies inside a cache.
var ErrHoldsNoJunctions = errors.New("cannot hold junctions")
