package model

import "encoding/json"

// CommandVerb is what a Command does with its path.
type CommandVerb string

// Verbs. CreateVerb also runs a path that names a whole command, such as "volume mount".
const (
	ShowVerb   CommandVerb = "show"
	CreateVerb CommandVerb = "create"
	ModifyVerb CommandVerb = "modify"
	DeleteVerb CommandVerb = "delete"
)

// Command is a command of the shell in parts, as the REST passthrough takes
// it. No part is ever read as a command line, so a value may hold any text.
type Command struct {
	Path []string
	Verb CommandVerb
	// Privilege defaults to the highest.
	Privilege string
	// Queries choose records, and Values are taken literally.
	Queries, Values []Argument
	// Fields are what a show returns beside the keys; "*" is all.
	Fields []string
}

// Argument is a parameter, without its dash, and its value or list of values.
type Argument struct {
	Name   string
	Values []string
}

// CommandOutput is the records that a command returned, each a JSON object, and its other text.
type CommandOutput struct {
	Records []json.RawMessage
	Text    string
}
