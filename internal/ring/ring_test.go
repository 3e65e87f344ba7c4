package ring

import "testing"

func TestOrderSurvivesWrappingAndGrowth(t *testing.T) {
	var q Queue[int]
	pushed, popped := 0, 0
	for round := range 50 {
		for range round {
			q.Push(pushed)
			pushed++
		}
		for range round / 2 {
			if last, first := *q.At(q.Len() - 1), q.Pop(); first != popped || last != pushed-1 {
				t.Fatalf("holds %d to %d, want %d to %d", first, last, popped, pushed-1)
			}
			popped++
		}
	}
}

func TestAQueueThatNeverEmptiesStillShrinks(t *testing.T) {
	const most = 32 * maxIdleSlots
	var q Queue[int]
	for i := range most {
		q.Push(i)
	}
	for pushed, popped := most, 0; popped < most+100; popped++ {
		if got := q.Pop(); got != popped {
			t.Fatalf("popped %d, want %d", got, popped)
		}
		if q.Len() < 3 {
			q.Push(pushed)
			pushed++
		}
	}
	if len(q.slots) > maxIdleSlots {
		t.Errorf("%d values have %d slots", q.Len(), len(q.slots))
	}
}
