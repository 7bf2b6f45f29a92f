package pages

import (
	"bytes"
	"fmt"
	"io"
	"net/http"
	"os"
	"path"
	"strings"
)

const maxLogoSize = 1 << 20

// Logo is an image.
type Logo struct {
	mediaType string
	content   []byte
}

// ReadLogo reads a logo from a file.
func ReadLogo(name string) (*Logo, error) {
	f, err := os.Open(name)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	content, err := io.ReadAll(io.LimitReader(f, maxLogoSize+1))
	if err != nil {
		return nil, err
	}
	mediaType := http.DetectContentType(content)
	if strings.HasPrefix(mediaType, "text/") && bytes.Contains(content, []byte("<svg")) {
		mediaType = "image/svg+xml"
	}
	if !strings.HasPrefix(mediaType, "image/") || len(content) > maxLogoSize {
		return nil, fmt.Errorf("%s is not a PNG, JPEG, GIF, WebP or SVG image of up to 1 MiB", name)
	}
	return &Logo{mediaType, content}, nil
}

var mediaTypes = map[string]string{
	".css": "text/css; charset=utf-8",
	".js":  "text/javascript; charset=utf-8",
	".svg": "image/svg+xml",
}

func (v *visit) static() {
	name := v.r.PathValue("name")
	content, err := files.ReadFile("static/" + name)
	mediaType := mediaTypes[path.Ext(name)]
	if name == "logo" && v.Logo != nil {
		content, mediaType = v.Logo.content, v.Logo.mediaType
	} else if err != nil {
		v.fail(errNotFound)
		return
	}
	v.w.Header().Set("Content-Type", mediaType)
	// A logo can be SVG, which can have a script.
	v.w.Header().Set("Content-Security-Policy", "default-src 'none'; frame-ancestors 'none'; sandbox")
	v.send(http.StatusOK, content)
}
