package testrig

import (
	"net/url"
	"regexp"
	"slices"
	"strings"
)

// Visitor uses the console or the portal as a browser with no script would.
type Visitor struct {
	*Client
	// Cookie is a name and a value, or empty.
	Cookie string
	// Form is the token of the last page's forms.
	Form string
}

var formToken = regexp.MustCompile(`name="form" value="([^"]+)"`)

// Visit returns a visitor who has not signed in.
func (c *Caddy) Visit() *Visitor { return &Visitor{Client: c.Client} }

// Link asks the admin API for a sign-in link, and returns its path and its token.
func (c *Caddy) Link(route string) (path, token string) {
	c.Process.t.Helper()
	var link struct{ Path string }
	c.Admin("POST", route, "").Want(200).Decode(&link)
	path, token, _ = strings.Cut(link.Path, "#")
	return path, token
}

// SignIn follows a new link, and opens the first page.
func (c *Caddy) SignIn(route string) *Visitor {
	c.Process.t.Helper()
	v := c.Visit()
	path, token := c.Link(route)
	v.Get(v.Post(path, "token", token).Want(303).Header.Get("Location")).Want(200)
	return v
}

func (v *Visitor) send(r Request) *Response {
	r.Header = append(r.Header, "Cookie", v.Cookie)
	resp := v.Do(r)
	if cookie := resp.Header.Get("Set-Cookie"); cookie != "" {
		v.Cookie, _, _ = strings.Cut(cookie, ";")
	}
	if found := formToken.FindStringSubmatch(resp.Body); found != nil {
		v.Form = found[1]
	}
	return resp
}

// Get opens a page.
func (v *Visitor) Get(path string) *Response { return v.send(Request{Path: path}) }

// FormRequest returns the request that sends a form of the last page. fields holds names and values in turn.
func (v *Visitor) FormRequest(path string, fields ...string) Request {
	form := url.Values{"form": {v.Form}}
	for pair := range slices.Chunk(fields, 2) {
		form.Add(pair[0], pair[1])
	}
	return Request{
		Method: "POST", Path: path, Body: form.Encode(),
		Header: []string{"Content-Type", "application/x-www-form-urlencoded", "Cookie", v.Cookie},
	}
}

// Post sends a form of the last page.
func (v *Visitor) Post(path string, fields ...string) *Response {
	return v.send(v.FormRequest(path, fields...))
}

// Submit sends a form, and returns the page that this leads to.
func (v *Visitor) Submit(path string, fields ...string) *Response {
	resp := v.Post(path, fields...)
	if resp.Status == 303 {
		return v.Get(resp.Header.Get("Location"))
	}
	return resp
}
