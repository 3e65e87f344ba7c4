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
