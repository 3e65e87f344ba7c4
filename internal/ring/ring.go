// Package ring is a first-in, first-out queue that reuses its memory.
package ring

// maxIdleSlots is the most memory that a nearly empty Queue keeps.
const maxIdleSlots = 1024

// A Queue holds values in order. The zero value is empty and ready.
type Queue[T any] struct {
	slots      []T // a power of two long
	head, size int
}

// Len returns the number of values held.
func (q *Queue[T]) Len() int { return q.size }

// At points to the value i places behind the oldest, until the next Push.
func (q *Queue[T]) At(i int) *T { return &q.slots[(q.head+i)&(len(q.slots)-1)] }

// Push adds v as the newest value.
func (q *Queue[T]) Push(v T) {
	if q.size == len(q.slots) {
		q.resize(max(8, 2*q.size))
	} else if len(q.slots) > maxIdleSlots && q.size < len(q.slots)/8 {
		q.resize(len(q.slots) / 2)
	}
	*q.At(q.size) = v
	q.size++
}

func (q *Queue[T]) resize(slots int) {
	resized := make([]T, slots)
	n := copy(resized[:q.size], q.slots[q.head:])
	copy(resized[n:q.size], q.slots)
	q.slots, q.head = resized, 0
}

// Pop removes and returns the oldest value. The queue must not be empty.
func (q *Queue[T]) Pop() T {
	var zero T
	v := q.slots[q.head]
	q.slots[q.head] = zero
	q.head = (q.head + 1) & (len(q.slots) - 1)
	if q.size--; q.size == 0 && len(q.slots) > maxIdleSlots {
		q.Clear()
	}
	return v
}

// Clear removes every value and frees the memory.
func (q *Queue[T]) Clear() { *q = Queue[T]{} }
