// Package console is the web console's files. They need no build step, load
// nothing from elsewhere, and use only the REST API.
package console

import (
	"embed"
	"net/http"
	"path"
	"strings"
)

//go:embed files
var files embed.FS

// The first part of a file's path. The login page's are public, and the others need a session.
const (
	LoginFolder = "login"
	AppFolder   = "app"
)

// ContentPolicy allows the console's own files and nothing inline. Trusted
// Types without a policy make the browser refuse to turn any string into markup.
const ContentPolicy = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; " +
	"base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'; trusted-types 'none'"

// contentTypes does not depend on the host's own table.
var contentTypes = map[string]string{
	".html": "text/html; charset=utf-8", ".js": "text/javascript; charset=utf-8", ".css": "text/css; charset=utf-8", ".svg": "image/svg+xml",
}

// Serve sends the file at a path. The empty path is the console, or without a session the login page.
func Serve(w http.ResponseWriter, r *http.Request, segments []string, loggedIn bool) {
	name := strings.Join(segments, "/")
	if name == "" || name == LoginFolder {
		name = map[bool]string{false: LoginFolder, true: AppFolder}[loggedIn && name == ""] + "/index.html"
	}
	content, err := files.ReadFile("files/" + name) // it refuses ".."
	if err != nil {
		http.NotFound(w, r)
		return
	}
	w.Header().Set("Content-Type", contentTypes[path.Ext(name)])
	_, _ = w.Write(content) // the client may have gone
}
