package node

import "reflect"

// Attached returns the node's one value of a type, which starts as the zero value. The packages
// that import node keep in it what must outlive a reload. The value goes when the store is closed.
func Attached[T any](n *Node) *T {
	key := reflect.TypeFor[T]()
	value, ok := n.attached.Load(key)
	if !ok {
		value, _ = n.attached.LoadOrStore(key, new(T))
	}
	return value.(*T)
}
