package compare

import (
	"errors"
	"fmt"
	"io"

	"sprouttunnel/internal/lab/report"
	"sprouttunnel/internal/lab/sim"
)

// Single carries out a plan of one link and one scheme in the simulator, and
// presents every figure of it.
func (o *Options) Single(p Plan, out io.Writer) error {
	r, jobs, err := p.prepare()
	if err != nil {
		return err
	}
	j := jobs[0]
	result, err := sim.Run(j.scenario)
	if err != nil {
		return err
	}
	r.Links[0].Runs[0] = report.Run{Scheme: j.scheme, Tunnel: !j.scenario.Direct, Down: result.Down.Figures, Up: result.Up.Figures}
	if !o.Series {
		result.Down.Series, result.Up.Series = nil, nil
	}
	if o.JSON {
		err = report.EncodeJSON(out, struct {
			Version int `json:"version"`
			sim.Result
		}{report.Version, result})
	} else {
		err = r.WriteDetail(out)
		if err == nil && j.scenario.Second != nil {
			_, err = fmt.Fprintf(out, "\nFrom capacity on, the rows are the first link's. The second carried %.2f Mbit/s down and %.2f up.\n",
				result.Down.Wire2Mbps, result.Up.Wire2Mbps)
		}
	}
	return errors.Join(err, o.Files.Save(r))
}

// Present prints a comparison and saves its files.
func (o *Options) Present(r *report.Report, out io.Writer) error {
	if o.JSON {
		return errors.Join(r.WriteJSON(out, o.Series), o.Files.Save(r))
	}
	return errors.Join(r.WriteTable(out), o.Files.Save(r))
}
