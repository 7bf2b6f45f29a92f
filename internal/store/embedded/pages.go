package embedded

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/fnv"
	"io"
	"math"
	"slices"
)

// The layout of a bbolt file, whose numbers are in the machine's byte order.
const (
	// A page starts with its number (8 bytes), its kind (2), its count of entries (2), and how many
	// more pages it runs over (4). A table of its entries follows, and then their keys and values.
	pageHeader = 16
	entrySize  = 16
	// A bucket's value is the number of its top page and its sequence. If the number is zero, the page follows.
	bucketHeader = 16

	branchPage   = 0x01
	leafPage     = 0x02
	freelistPage = 0x10

	metaPages  = 2
	noFreelist = math.MaxUint64
)

// maxDepth is far more levels of pages than a file can fill.
const maxDepth = 64

var native = binary.NativeEndian

// inspection is what a reading of all of a file's pages has found.
type inspection struct {
	// tx is the number of the file's last transaction.
	tx     uint64
	digest digest
	// metaDamaged says that one meta page is unreadable. If that was the newer, bbolt goes back
	// to the transaction before the last, and does not say so.
	metaDamaged bool
}

// metaPage says where one transaction has left things.
type metaPage struct{ root, freelist, pages, tx uint64 }

func decodeMetaPage(page []byte) (m metaPage, whole bool) {
	fields := page[pageHeader:]
	sum := fnv.New64a()
	sum.Write(fields[:56])
	m = metaPage{
		root:     native.Uint64(fields[16:]),
		freelist: native.Uint64(fields[32:]),
		pages:    native.Uint64(fields[40:]),
		tx:       native.Uint64(fields[48:]),
	}
	return m, sum.Sum64() == native.Uint64(fields[56:])
}

// pageReader reads a file without bbolt, which trusts its pages. A damaged page can make bbolt loop
// for ever, overflow its stack, or panic in a goroutine of its own, and no caller can recover from that.
type pageReader struct {
	file     io.ReaderAt
	pageSize uint64
	used     []bool
	digest   digest
	// buffers has a buffer for each level of pages.
	buffers [maxDepth][]byte
}

// inspectPages checks every page that is in use, and adds up the records.
func inspectPages(file io.ReaderAt, fileSize int64, pageSize int) (found inspection, err error) {
	r := &pageReader{file: file, pageSize: uint64(pageSize)}
	var newest metaPage
	for id := range uint64(metaPages) {
		page, err := r.extend(nil, id, r.pageSize)
		if err != nil {
			return found, err
		}
		m, whole := decodeMetaPage(page)
		if !whole {
			found.metaDamaged = true
		} else if m.tx >= newest.tx {
			newest = m
		}
	}
	if newest.pages > uint64(fileSize)/r.pageSize {
		return found, errors.New("it is cut short")
	}
	r.used = make([]bool, newest.pages)
	if _, err := r.walk(newest.root, subtree{}); err != nil {
		return found, err
	}
	found.tx, found.digest = newest.tx, r.digest
	if newest.freelist == noFreelist {
		return found, nil
	}
	return found, r.checkFreelist(newest.freelist)
}

// extend reads on, until page has at least size bytes from the start of the page with that number.
func (r *pageReader) extend(page []byte, id, size uint64) ([]byte, error) {
	have := uint64(len(page))
	if size <= have {
		return page, nil
	}
	if size > math.MaxInt {
		return nil, fmt.Errorf("page %d is too long", id)
	}
	page = slices.Grow(page, int(size-have))[:size]
	if _, err := r.file.ReadAt(page[have:], int64(id*r.pageSize+have)); err != nil {
		return nil, fmt.Errorf("reading page %d: %w", id, err)
	}
	return page, nil
}

// use notes that a page is accounted for, which it can be only once.
func (r *pageReader) use(id uint64) error {
	if id < metaPages || id >= uint64(len(r.used)) || r.used[id] {
		return fmt.Errorf("page %d is out of range, or is used twice", id)
	}
	r.used[id] = true
	return nil
}

// begin reads the first part of a page into buffer, and returns how long the page says it is.
func (r *pageReader) begin(id uint64, buffer []byte) (page []byte, room uint64, err error) {
	if err := r.use(id); err != nil {
		return nil, 0, err
	}
	page, err = r.extend(buffer[:0], id, r.pageSize)
	if err != nil {
		return nil, 0, err
	}
	if native.Uint64(page) != id {
		return nil, 0, fmt.Errorf("page %d has another's number", id)
	}
	more := uint64(native.Uint32(page[12:]))
	for i := range more {
		if err := r.use(id + 1 + i); err != nil {
			return nil, 0, err
		}
	}
	return page, (1 + more) * r.pageSize, nil
}

// read returns a branch or a leaf, which is valid until the next read at that depth.
func (r *pageReader) read(id uint64, depth int) (treePage, error) {
	page, room, err := r.begin(id, r.buffers[depth])
	if err != nil {
		return nil, err
	}
	page, err = r.extend(page, id, min(room, treePage(page).tableEnd()))
	if err != nil {
		return nil, err
	}
	size, ok := treePage(page).measure()
	if !ok || size > room {
		return nil, fmt.Errorf("the entries of page %d do not fit it", id)
	}
	r.buffers[depth], err = r.extend(page, id, size)
	return r.buffers[depth], err
}

// subtree is what is known of a page from the pages above it.
type subtree struct {
	bucket bucket
	depth  int
	// firstKey is the key under which a branch has the page, or nil for a bucket's top page.
	firstKey []byte
}

// walk checks a page and all under it, and returns a copy of their last key.
func (r *pageReader) walk(id uint64, at subtree) (last []byte, err error) {
	if at.depth >= maxDepth {
		return nil, fmt.Errorf("page %d is too deep", id)
	}
	page, err := r.read(id, at.depth)
	if err != nil {
		return nil, err
	}
	if at.firstKey != nil && (page.count() == 0 || !bytes.Equal(page.key(0), at.firstKey)) {
		return nil, fmt.Errorf("page %d does not start with the key that leads to it", id)
	}
	return r.walkEntries(page, at)
}

func (r *pageReader) walkEntries(page treePage, at subtree) (last []byte, err error) {
	for i := range page.count() {
		e, key := page.entry(i), page.key(i)
		if bytes.Compare(last, key) >= 0 {
			return nil, errors.New("its records are out of order")
		}
		last = key
		switch {
		case page.kind() == branchPage:
			last, err = r.walk(e.child, subtree{bucket: at.bucket, depth: at.depth + 1, firstKey: key})
		case e.isBucket:
			err = r.walkBucket(page[e.value:e.end], subtree{bucket: at.bucket.inner(key), depth: at.depth + 1})
		case at.bucket != metaBucket || string(key) != sealKey:
			r.digest += digestOf(at.bucket, key, page[e.value:e.end])
		}
		if err != nil {
			return nil, err
		}
	}
	return bytes.Clone(last), nil
}

func (r *pageReader) walkBucket(value []byte, at subtree) error {
	if len(value) < bucketHeader || at.depth >= maxDepth {
		return errors.New("a bucket is unreadable")
	}
	r.digest += digestOfSequence(at.bucket, native.Uint64(value[8:]))
	if top := native.Uint64(value); top != 0 {
		_, err := r.walk(top, at)
		return err
	}
	page := treePage(value[bucketHeader:])
	size, ok := page.measure()
	if !ok || size != uint64(len(page)) || page.kind() != leafPage || !page.isInline() {
		return errors.New("the entries of a small bucket do not fit it")
	}
	_, err := r.walkEntries(page, at)
	return err
}

// checkFreelist checks that no page is both free and in use. Only a new file has such a list, and
// a file that bbolt's own tools have written to.
func (r *pageReader) checkFreelist(id uint64) error {
	page, room, err := r.begin(id, nil)
	if err != nil {
		return err
	}
	page, err = r.extend(page, id, room)
	if err != nil {
		return err
	}
	count, ids := uint64(treePage(page).count()), page[pageHeader:]
	if count == math.MaxUint16 { // the real count comes first
		count, ids = native.Uint64(ids), ids[8:]
	}
	if treePage(page).kind() != freelistPage || count > uint64(len(ids)/8) {
		return errors.New("its list of free pages is unreadable")
	}
	for i := range count {
		if err := r.use(native.Uint64(ids[8*i:])); err != nil {
			return err
		}
	}
	return nil
}

// treePage is a branch or a leaf. Its entries can be read once measure has passed it.
type treePage []byte

// pageEntry has a leaf's record or bucket, or a branch's child. key, value and end are offsets in the page.
type pageEntry struct {
	key, value, end uint64
	isBucket        bool
	child           uint64
}

func (p treePage) kind() uint16     { return native.Uint16(p[8:]) }
func (p treePage) count() int       { return int(native.Uint16(p[10:])) }
func (p treePage) tableEnd() uint64 { return uint64(pageHeader + p.count()*entrySize) }

// isInline reports whether the page has no number and runs over no others, like a page in a bucket's value.
func (p treePage) isInline() bool { return native.Uint64(p) == 0 && native.Uint32(p[12:]) == 0 }

func (p treePage) entry(i int) (e pageEntry) {
	at := uint64(pageHeader + i*entrySize)
	field := func(n uint64) uint64 { return uint64(native.Uint32(p[at+4*n:])) }
	if p.kind() == branchPage {
		e.child = native.Uint64(p[at+8:])
		e.key = at + field(0)
		e.value = e.key + field(1)
		e.end = e.value
		return e
	}
	e.isBucket = field(0)&1 != 0
	e.key = at + field(1)
	e.value = e.key + field(2)
	e.end = e.value + field(3)
	return e
}

func (p treePage) key(i int) []byte {
	e := p.entry(i)
	return p[e.key:e.value]
}

// measure returns where the last entry ends, if each starts where the one before it ends.
func (p treePage) measure() (size uint64, ok bool) {
	if len(p) < pageHeader || p.tableEnd() > uint64(len(p)) {
		return 0, false
	}
	size = p.tableEnd()
	for i := range p.count() {
		e := p.entry(i)
		if e.key != size {
			return 0, false
		}
		size = e.end
	}
	return size, p.kind() == leafPage || (p.kind() == branchPage && p.count() > 0)
}
