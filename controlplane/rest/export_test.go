package rest

import "flexsh/controlplane/rest/internal/api"

// RecordPaths returns the path of each resource's records, below /api/.
func RecordPaths() []string { return each(routes(), api.Route.String) }
