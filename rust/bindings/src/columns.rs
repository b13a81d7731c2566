//! Tables as dictionaries of columns.

use numpy::{Element, PyReadonlyArray1};
use pyo3::prelude::*;
use pyo3::types::PyDict;

/// A Python dictionary from `"name" => value` entries.
macro_rules! dict {
    ($py:expr, $($name:literal => $value:expr),+ $(,)?) => {{
        let dict = pyo3::types::PyDict::new($py);
        $(dict.set_item($name, $value)?;)+
        dict
    }};
}

/// A dictionary of NumPy columns from rows and `"name" => expression of the row` entries.
macro_rules! table {
    ($py:expr, $row:ident in $rows:expr, $($name:literal => $value:expr),+ $(,)?) => {
        $crate::columns::dict!($py, $($name => numpy::PyArray1::from_iter($py, $rows.iter().map(|$row| $value))),+)
    };
}

pub(crate) use {dict, table};

pub type Table<'py> = Bound<'py, PyDict>;

pub fn column<'py, T: Element>(
    table: &Table<'py>,
    name: &str,
) -> PyResult<PyReadonlyArray1<'py, T>> {
    table.as_any().get_item(name)?.extract()
}

/// Bind each named column of a table to a slice of the same name.
macro_rules! slices {
    ($table:expr, $($name:ident: $type:ty),+ $(,)?) => {
        $(
            let $name = $crate::columns::column::<$type>($table, stringify!($name))?;
            let $name = $name.as_slice()?;
        )+
    };
}

pub(crate) use slices;

/// A table's rows as structs whose fields are named like its columns.
macro_rules! rows {
    ($table:expr => $type:ident { $first:ident $(, $field:ident)* $(; $rest:expr)? }) => {{
        $crate::columns::slices!($table, $first: _ $(, $field: _)*);
        let row = |at: usize| $type { $first: $first[at] $(, $field: $field[at])* $(, ..$rest)? };
        (0..$first.len()).map(row).collect::<Vec<_>>()
    }};
}

/// The reverse of `rows`.
macro_rules! fields {
    ($py:expr, $rows:expr => $type:ident { $($field:ident),+ }) => {{
        let dict = pyo3::types::PyDict::new($py);
        $(
            let values = $rows.iter().map(|row: &$type| row.$field);
            dict.set_item(stringify!($field), numpy::PyArray1::from_iter($py, values))?;
        )+
        dict
    }};
}

pub(crate) use {fields, rows};
