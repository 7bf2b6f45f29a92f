package pages

import (
	"cmp"
	"net/url"
	"strconv"

	"github.com/caddy-tollgate/tollgate/internal/auth/signin"
	"github.com/caddy-tollgate/tollgate/internal/ops"
)

const (
	// longList is how many rows a list shows that has a web page to itself.
	longList = 50
	// shortList is how many rows a list shows beside other things.
	shortList = 20
)

var errBadPage = ops.Invalidf("This list has no such page.")

// list is one page of a list. Several can be on one web page, so each has its own parameter in the URL.
type list[T any] struct {
	Items []T
	Pager pager
}

// listOf gives a page of a list its links, as pager does.
func listOf[T any](v *visit, page ops.Page[T], path, name string) list[T] {
	return list[T]{Items: page.Items, Pager: v.pager(path, name, page.Next)}
}

// paging returns the page that the URL asks for, of the list whose parameter has a name.
func (v *visit) paging(name string, size ops.PageSize) ops.Paging {
	return ops.Paging{Limit: size, Cursor: v.Query(name)}
}

// NextPage returns the query of the next page of the list whose parameter is cursor.
func (v *visit) NextPage(cursor string) string {
	query := v.r.URL.Query()
	query.Set("cursor", cursor)
	query.Del("done")
	return "?" + query.Encode()
}

// pager has the links to other pages of a list. Each is empty if there is no such page.
type pager struct{ First, Next string }

// pager returns the links of the list whose parameter has a name. The links' path is given, since
// a page that shows a failed form again is at that form's path.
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

// accountPage returns the path of the page on which an account's list is. In the portal, that is inPortal.
func (v *visit) accountPage(inPortal string) string {
	if v.Kind == signin.Console {
		return "/account"
	}
	return inPortal
}

// cutPage returns up to size items from an offset, which may be empty, and the offset of the rest, or "".
func cutPage[T any](v *visit, all []T, offset string, size int) (page []T, next string) {
	start, err := strconv.ParseUint(cmp.Or(offset, "0"), 10, 31)
	if err != nil {
		v.fail(errBadPage)
		return nil, ""
	}
	page = all[min(int(start), len(all)):]
	if len(page) <= size {
		return page, ""
	}
	return page[:size], strconv.Itoa(int(start) + size)
}
