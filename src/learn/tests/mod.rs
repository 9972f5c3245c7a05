mod advice;
mod rhythms;
mod script;
