package pages

import (
	"net/url"
	"strconv"

	"github.com/caddy-tollgate/tollgate/internal/auth/signin"
)

var errBadPage = invalid("This list has no such page.")

// list is one page of a list. Several can be on one web page, so each has its own parameter in the URL.
type list[T any] struct {
	Items []T
	Pager pager
}

// pager has the links to other pages of a list. Each is empty if there is no such page.
type pager struct{ First, Next string }

// pager returns the links of the list whose parameter has a name. Their path is given, since
// a page that shows a failed form again is at that form's.
func (v *visit) pager(path, name, next string) (p pager) {
	link := func(query url.Values) string {
		query.Del("done")
		return (&url.URL{Path: v.Address.Path + path, RawQuery: query.Encode(), Fragment: name}).String()
	}
	query := v.r.URL.Query()
	if v.Query(name) != "" {
		query.Del(name)
		p.First = link(query)
	}
	if next != "" {
		query.Set(name, next)
		p.Next = link(query)
	}
	return p
}

// accountPage returns the path of the page on which an account's list is: the given one, in the portal.
func (v *visit) accountPage(inPortal string) string {
	if v.Kind == signin.Console {
		return "/account"
	}
	return inPortal
}

// cutPage returns up to size items from an offset, which may be empty, and the offset of the rest, or "".
func cutPage[T any](v *visit, all []T, offset string, size int) (page []T, next string) {
	var start uint64
	if offset != "" {
		var err error
		if start, err = strconv.ParseUint(offset, 10, 31); err != nil {
			v.fail(errBadPage)
			return nil, ""
		}
	}
	page = all[min(int(start), len(all)):]
	if len(page) <= size {
		return page, ""
	}
	return page[:size], strconv.Itoa(int(start) + size)
}
