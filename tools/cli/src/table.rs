//! Tables of figures that end in a name.

use comfy_table::{presets::NOTHING, CellAlignment, Table};

/// The first and the last column are aligned left, and those between them right.
pub fn show(rows: Vec<Vec<String>>) -> String {
    let mut table = Table::new();
    table.load_preset(NOTHING).add_rows(rows);
    let last = table.column_count().saturating_sub(1);
    for (index, column) in table.column_iter_mut().enumerate() {
        column.set_padding((0, 2));
        if index != 0 && index != last {
            column.set_cell_alignment(CellAlignment::Right);
        }
    }
    table.trim_fmt()
}
